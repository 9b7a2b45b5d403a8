from .export import write_csv as write_csv
from .options import OPTION_NAMES as OPTION_NAMES
from .reading import DataFile as DataFile
from .reading import describe as describe
from .reading import read_series as read_series
