"""The built-in declarations by name, which are the only classes that a file can ask for."""

from typing import Any

from volpm.models.core.covariates import Covariate
from volpm.models.families.aparch import APARCH, GARCH, GJR, TARCH
from volpm.models.families.baselines import EWMA, RollingWindow
from volpm.models.families.beta_t import BetaTEGARCH
from volpm.models.families.component import ComponentGARCH
from volpm.models.families.egarch import EGARCH
from volpm.models.families.figarch import FIGARCH
from volpm.models.families.garch_midas import GARCHMIDAS
from volpm.models.families.har import HAR
from volpm.models.families.log_acd import LogACD
from volpm.models.families.log_garch import LogGARCH
from volpm.models.families.long_memory import HARCH, MIDAS
from volpm.models.families.realized import RealizedGARCH
from volpm.models.families.shifted import NAGARCH, Hentschel
from volpm.models.laws import GED, NIG, JohnsonSU, Normal, SkewGED, SkewT, StudentT
from volpm.models.means import ARMA, Constant, Zero
from volpm.models.multivariate.ccc import CCC
from volpm.models.multivariate.dcc import BEKK, DCC
from volpm.models.recursions.model import RecursionModel
from volpm.models.regimes.switching import MarkovSwitching
from volpm.models.univariate.model import Model

BUILT_IN: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(Model, CCC, DCC, BEKK, Covariate),
        *(GARCH, GJR, TARCH, APARCH, EGARCH, LogGARCH, LogACD, EWMA, RollingWindow),
        *(NAGARCH, Hentschel, ComponentGARCH, FIGARCH, HARCH, MIDAS),
        *(GARCHMIDAS, RealizedGARCH, HAR, BetaTEGARCH, MarkovSwitching),
        *(Zero, Constant, ARMA),
        *(Normal, StudentT, SkewT, GED, SkewGED, JohnsonSU, NIG),
    )
}


def declared(model: Any) -> Any:
    """What the user wrote: for a recursion's model, the recursion."""
    return model.family if isinstance(model, RecursionModel) else model
