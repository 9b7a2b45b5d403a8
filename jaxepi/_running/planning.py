"""From `over=`, `draws=` and `scenarios=` to one design, and the setting in which it runs."""

from dataclasses import replace

from jaxepi._errors import InputError
from jaxepi._model.numbers import as_count
from jaxepi._running.designs import Axis, CrossedDesigns, Design, as_design
from jaxepi._running.scenarios import on_an_axis, with_scenarios
from jaxepi._running.setting import Setting


def planned(
    setting: Setting, over: object, draws: object, seed: object, scenarios: object = None
) -> tuple[Setting, Design | None]:
    """The axes are those of scenarios, of `over` and of draws. The design is `None` if nothing varies."""
    varied = () if over is None or scenarios is None else as_design(over, setting.model)._names
    setting, found = with_scenarios(setting, scenarios, varied)
    parts = [] if over is None else [as_design(over, setting.model)]
    varied = parts[0]._names if parts else ()
    # Drop the fit, so that it is not pickled for other processes.
    fitted, setting = setting.fitted, setting.varying(varied, fitted=None)
    if draws is not None:
        if fitted is None:
            raise InputError("draws= draws from a fit's uncertainty. Pass the Fit in place of the model.")
        if fitted.draw is None:
            raise InputError("The folder of this fit holds no draws. Leave out draws=, or fit again.")
        rows = fitted.draw(as_count(draws, "draws"), as_count(seed, "seed", 0))
        kept = replace(fitted, model=setting.model).draws(rows, setting.inputs, varied)
        parts.append(Axis("draw", len(next(iter(rows.values()))), kept))
    if found:
        setting, axis = on_an_axis(found, replace(setting, varied=CrossedDesigns(parts)._names))
        parts.insert(0, axis)
    design = parts[0] if len(parts) == 1 else CrossedDesigns(parts)
    if draws is not None and not design._names:
        raise InputError("The arguments replace every estimate of the fit, so its draws are all alike.")
    if design._names != varied:
        setting = setting.varying(design._names)
    return setting, design._at(setting.addresses) if design._names else None
