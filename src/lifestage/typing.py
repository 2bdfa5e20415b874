"""Names for annotating model functions.

They document a model and are never checked, except that the fields of a `@categorical` class
must be annotated `ScalarInt`. Each alias prints as its name, which is what the template of
parameters shows.
"""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

from jax import Array
from typing_extensions import TypeAliasType

ContinuousState = TypeAliasType("ContinuousState", Array)
ContinuousAction = TypeAliasType("ContinuousAction", Array)
DiscreteState = TypeAliasType("DiscreteState", Array)
DiscreteAction = TypeAliasType("DiscreteAction", Array)
Period = TypeAliasType("Period", Array)
Age = TypeAliasType("Age", Array)

ScalarFloat = TypeAliasType("ScalarFloat", Array)
ScalarInt = TypeAliasType("ScalarInt", Array)
ScalarBool = TypeAliasType("ScalarBool", Array)
Float1D = TypeAliasType("Float1D", Array)
Int1D = TypeAliasType("Int1D", Array)
Bool1D = TypeAliasType("Bool1D", Array)
Float2D = TypeAliasType("Float2D", Array)
Int2D = TypeAliasType("Int2D", Array)
FloatND = TypeAliasType("FloatND", Array)
IntND = TypeAliasType("IntND", Array)
BoolND = TypeAliasType("BoolND", Array)
ValueND = TypeAliasType("ValueND", Array)

RegimeName = str
StateName = str
ActionName = str
StateOrActionName = str
ProcessName = str
FunctionName = str
TransitionFunctionName = str
ParameterName = str
MarginRoleName = str
ReferenceName = str

UserAge = TypeAliasType("UserAge", int | Fraction)
AgeStep = TypeAliasType("AgeStep", str)
UserFunction = TypeAliasType("UserFunction", Callable[..., Any])
UserInitialConditions = TypeAliasType("UserInitialConditions", Mapping[str, Any])
UserParams = TypeAliasType("UserParams", Mapping[str, Any])
UserFacingParamsTemplate = TypeAliasType("UserFacingParamsTemplate", dict[str, dict[str, Any]])
