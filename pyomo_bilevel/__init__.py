"""Leader-follower optimisation for Pyomo. Importing the package registers its plugins."""

import sys
from typing import TYPE_CHECKING

from pyomo_bilevel.errors import BilevelError, FormatError, ModelError, OptionError, SubsolverError

__version__ = "0.1.0"

if TYPE_CHECKING or "_pyomo_bilevel_command" not in sys.modules:
    from pyomo_bilevel.modeling import plugin as _plugin  # noqa: F401
    from pyomo_bilevel.modeling import transformations as _transformations  # noqa: F401
    from pyomo_bilevel.modeling.follower import Follower
    from pyomo_bilevel.modeling.inspection import describe, verify
    from pyomo_bilevel.modeling.instances import read_instance, write_instance
    from pyomo_bilevel.modeling.many import solve_many

__all__ = [
    "BilevelError",
    "Follower",
    "FormatError",
    "ModelError",
    "OptionError",
    "SubsolverError",
    "describe",
    "read_instance",
    "solve_many",
    "verify",
    "write_instance",
]
