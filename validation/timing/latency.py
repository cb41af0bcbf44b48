"""Old names."""  # TEMPORARY

from .job import DEFAULT_RATE_HZ as DEFAULT_RATE_HZ
from .job import Job as Job
from .report import Histogram as Histogram
from .report import LatencyReport as LatencyReport
from .report import LayerTime as LayerTime
from .report import Percentiles as Percentiles
