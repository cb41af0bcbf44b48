"""The `select` step. It computes nothing, and so has no resolved form."""

from onbeat.compiler.signal.channels import Patterns
from onbeat.compiler.signal.planner import Planner
from onbeat.compiler.signal.step import Step


class SelectStep(Step, frozen=True, kw_only=True):
    """Passes on only these `channels`, in this order."""

    op = "select"

    channels: Patterns

    def plan(self, planner: Planner) -> None:
        planner.channels.present = planner.channels.find(self.channels)
