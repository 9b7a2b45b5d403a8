from . import models as models
from ._analyses.designs import grid as grid
from ._analyses.designs import quasirandom as quasirandom
from ._analyses.fitting.fit import fit as fit
from ._analyses.fitting.observed import Observed as Observed
from ._analyses.fitting.result import Fit as Fit
from ._analyses.simulate import simulate as simulate
from ._analyses.sweep import sweep as sweep
from ._data import read_series as read_series
from ._engines.outputs import final as final
from ._engines.outputs import peak as peak
from ._engines.outputs import peak_day as peak_day
from ._engines.outputs import total as total
from ._engines.outputs import trajectory as trajectory
from ._engines.run import Run as Run
from ._errors import InputError as InputError
from ._errors import JaxepiWarning as JaxepiWarning
from ._errors import SolverError as SolverError
from ._model.flows import Flow as Flow
from ._model.flows import Infection as Infection
from ._model.model import Model as Model
from ._model.parameter import Parameter as Parameter
from ._model.schedules import Daily as Daily
from ._model.schedules import Piecewise as Piecewise
from ._model.schedules import Smooth as Smooth

__version__: str
