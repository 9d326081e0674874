"""Checking a table against its model, and a device's keys against its driver's constructor."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar, get_type_hints

from pydantic import ValidationError, create_model

from irsctl.config.schema import DeviceTable
from irsctl_calibration.io.settings import Settings, unknown
from irsctl_drivers.catalog import driver_class, driver_names

_FILLED_IN = frozenset({"frequency_hz", "shared", "rows", "columns", "bits", "room", "name"})

_Model = TypeVar("_Model", bound=Settings)
Table = TypeVar("Table", bound=DeviceTable)


def validated(model: type[_Model], table: Mapping[str, Any]) -> _Model:
    try:
        return model.model_validate(table)
    except ValidationError as failure:
        error = failure.errors()[0]
    key = ".".join(str(part) for part in error["loc"])
    if error["type"] == "missing":
        raise ValueError(f"'{key}' is missing. Add it; `irsctl init` writes an example.")
    if error["type"] == "value_error":
        raise ValueError(f"{key}: " * bool(key) + str(error["ctx"]["error"]))
    given, wanted = error["input"], error["msg"].replace("Input", "it", 1)
    if isinstance(given, str):
        given, wanted = f'"{given}"', wanted + ", without quotes" * (error["type"] == "int_type")
    raise ValueError(f"{key} = {str(given)[:60]}: {wanted}.")


@dataclass(frozen=True)
class DeviceSpec(Generic[Table]):
    """A device as the bench file describes it."""

    name: str
    place: str  # such as users.user1
    table: Table
    driver: type
    options: dict[str, Any]  # the driver's own keys

    @property
    def simulated(self) -> bool:
        return self.table.driver == "sim"

    def takes(self, argument: str) -> bool:
        """Return whether the driver's constructor has `argument`."""
        return argument in inspect.signature(self.driver).parameters

    def build(self, **context: Any) -> Any:
        """Return the driver, not yet opened, given whichever parts of `context` it asks for."""
        try:
            return self.driver(**self.options, **{key: context[key] for key in context if self.takes(key)})
        except ValueError as error:
            raise ValueError(f"[{self.place}] {error}") from error


def _option_fields(driver: type) -> dict[str, Any]:
    hints = get_type_hints(driver.__init__, include_extras=True)  # type: ignore[misc]
    return {
        key: (hints.get(key, Any), ... if parameter.default is parameter.empty else parameter.default)
        for key, parameter in inspect.signature(driver).parameters.items()
        if key not in _FILLED_IN and parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    }


def _driver(kind: str, keys: Mapping[str, Any]) -> type:
    names = ["sim", *driver_names(kind)]
    if "driver" not in keys:
        raise ValueError(f"'driver' is missing. Add one of: {', '.join(names)}.")
    if keys["driver"] not in names:
        raise unknown("driver", keys["driver"], names)
    if keys["driver"] == "sim":  # loaded by name, as a plug-in is, so that a real run never imports it
        return resolve_name(f"irsctl.sim.devices:Sim{kind.title()}")
    return driver_class(kind, keys["driver"])


def device_spec(
    kind: str, place: str, name: str, model: type[Table], keys: Mapping[str, Any]
) -> DeviceSpec[Table]:
    driver = _driver(kind, keys)
    fields = _option_fields(driver)
    own = {key: field for key, field in fields.items() if key not in model.model_fields}
    table = validated(create_model(model.__name__, __base__=model, **own), keys)
    return DeviceSpec(name, place, table, driver, {key: getattr(table, key) for key in fields if key in keys})
