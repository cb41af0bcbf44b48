from onbeat.compiler.passes.approximate import Approximation as Approximation  # TEMPORARY
from onbeat.compiler.passes.approximate import errors_against as errors_against  # TEMPORARY
from onbeat.compiler.passes.approximate import exact_bank as exact_bank  # TEMPORARY
from onbeat.compiler.passes.approximate import relative_errors as relative_errors  # TEMPORARY
