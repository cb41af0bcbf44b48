"""Signs of data in another unit or at another rate, which parity alone would never show."""

from onbeat.targets.manifest import Manifest
from onbeat.validation.data.dataset import Data

from .swaps import swapped_by_scale


def data_warnings(manifest: Manifest, data: Data) -> list[str]:
    warnings = []
    channels = manifest.interface.input_channels
    for channel, (low, high), (least, most) in zip(
        channels, manifest.data_ranges, data.channel_ranges(), strict=False
    ):
        margin = (high - low) or abs(high) or 1
        shrunk = least < most and max(-least, most) * 8 < max(-low, high)
        if least < low - margin or most > high + margin or shrunk:
            warnings.append(
                f"{channel.name} runs from {least:.4g} to {most:.4g}, but the bundle was built on "
                f"{low:.4g} to {high:.4g}{f' {channel.unit}'.rstrip()}. Is it in another unit?"
            )
    if len(warnings) > 5:
        warnings[5:] = [f"So do {len(warnings) - 5} more channels."]
    if (
        manifest.rate_hz
        and manifest.interface.window > 1
        and (period := data.other_period(manifest.rate_hz, 0.05))
    ):
        warnings.append(f"Time steps by {period:.4g}, but the model's window is for {manifest.rate_hz:g} Hz.")
    return [*data.notes, *filter(None, [swapped_by_scale(manifest, data)]), *warnings]
