"""The Arm cores that a profile can name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Core:
    machine: str
    part: int  # the part number in its CPUID or MIDR register
    # As Zig names them. Its clang ignores -mfpu, and a bare name gives soft float.
    zig_cpu: str = "generic"
    zig_fpu: str = ""
    dot_product: str = ""  # its instruction for sums of integer products


CORES = {
    "cortex-m0plus": Core("arm", 0xC60, "cortex_m0plus"),
    "cortex-m4": Core("arm", 0xC24, "cortex_m4", "+vfp4d16sp", "smlad"),
    "cortex-m33": Core("arm", 0xD21, "cortex_m33+dsp", "+fp_armv8d16sp", "smlad"),
    "cortex-m7": Core("arm", 0xC27, "cortex_m7", "+fp_armv8d16", "smlad"),
    "cortex-a57": Core("aarch64", 0xD07),
    "cortex-a72": Core("aarch64", 0xD08),
    "cortex-a76": Core("aarch64", 0xD0B, dot_product="sdot"),
    "cortex-a78ae": Core("aarch64", 0xD42, dot_product="sdot"),
    "carmel": Core("aarch64", 0x004),
}
