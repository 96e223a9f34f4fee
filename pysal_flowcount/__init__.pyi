# The public names. lazy_loader reads this file, and type checkers take "as" to mean that a name is exported.
from . import arrays as arrays
from . import datasets as datasets
from . import plot as plot
from . import simulate as simulate
from . import weights as weights
from .errors import BoundaryWarning as BoundaryWarning
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import DataWarning as DataWarning
from .errors import FlowcountWarning as FlowcountWarning
from .errors import InferenceWarning as InferenceWarning
from .errors import InputError as InputError
from .errors import IslandWarning as IslandWarning
from .errors import SeparationWarning as SeparationWarning
from .inference.comparison import compare as compare
from .inference.exploration import autocorrelation as autocorrelation
from .inference.exploration import clusters as clusters
from .inference.spreg_results import impacts as impacts
from .inference.wald import WaldTest as WaldTest
from .inputs.files import read_flows as read_flows
from .inputs.files import read_panel as read_panel
from .inputs.flows.flows import Flows as Flows
from .inputs.flows.panel import FlowPanel as FlowPanel
from .models.count_lag.entry import count_lag as count_lag
from .models.count_lag.result import CountLagResult as CountLagResult
from .models.esf_logit.entry import esf_logit as esf_logit
from .models.esf_logit.result import ESFLogitResult as ESFLogitResult
from .models.esf_logit.vectors import MoranEigenvectors as MoranEigenvectors
from .models.esf_logit.vectors import moran_eigenvectors as moran_eigenvectors
from .models.gravity.entry import LAGS as LAGS
from .models.gravity.entry import gravity as gravity
from .models.gravity.panel.entry import panel_gravity as panel_gravity
from .models.gravity.panel.result import PanelGravityResult as PanelGravityResult
from .models.gravity.result import GravityResult as GravityResult
from .models.gravity.scenario.result import Scenario as Scenario
from .models.linear.entry import linear as linear
from .models.linear.result import LinearResult as LinearResult
from .models.simultaneous.entry import simultaneous as simultaneous
from .models.simultaneous.result import SimultaneousResult as SimultaneousResult
from .results.figures import plot_fit as plot_fit

__version__: str
__all__: list[str]
