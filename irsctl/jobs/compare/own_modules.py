"""The modules of a user's method, kept apart from those of other methods and of the calling script."""

import pkgutil
import site
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType


class OwnModules:
    """A file and what it imports from beside it, or from folders that it adds to `sys.path`.

    They are in `sys.modules` only while `active`, so two methods may each have a `helpers.py`. A neighbour
    never replaces an installed module, since irsctl and its drivers run during the method too.
    """

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self._folder, self._name = self._path.parent, f"irsctl_own_{path.stem}"
        self._front: list[str] = []  # the entries of `sys.path` that are the method's own
        self._back = [str(self._folder)]
        self._modules: dict[str, ModuleType] = {}
        neighbours = (each.name for each in pkgutil.iter_modules(self._back) if each.name != "__main__")
        taken = {name for name in neighbours if _folders_of(name) - {self._folder}}
        self._preferred = {name for name in taken if not _is_installed(name)}
        self.hidden = sorted(taken - self._preferred - {path.stem})  # by installed modules

    def load(self) -> ModuleType:
        """Run the file. Call it while `active`."""
        spec = spec_from_file_location(self._name, self._path)
        assert spec and spec.loader
        module = sys.modules[self._name] = module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    @contextmanager
    def active(self) -> Iterator[None]:
        """Let the method's code import its own modules, at once or in a later call."""
        own = {self._name, *self._preferred, *self._modules}
        others, path = _take_out(own), list(sys.path)
        loaded = set(sys.modules)
        sys.modules.update(self._modules)
        sys.path[:] = [*self._front, *path, *self._back]
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            first = next((place for place, entry in enumerate(sys.path) if entry in path), 0)
            self._front = sys.path[:first]
            self._back = [entry for entry in sys.path[first:] if entry not in path]
            folders = {self._folder, *(Path(entry).resolve() for entry in self._front + self._back)}
            new = (name for name in set(sys.modules) - loaded if "." not in name)
            self._modules = _take_out(own | {name for name in new if _folders_of(name) & folders})
            sys.modules.update(others)
            sys.path[:] = path

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        """As an import finder, put a neighbour before a module of that name elsewhere on `sys.path`."""
        return PathFinder.find_spec(name, [str(self._folder)]) if name in self._preferred else None


def _take_out(packages: Collection[str]) -> dict[str, ModuleType]:
    """Remove top-level modules and their submodules from `sys.modules`, and return them."""
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in packages}


def _folders_of(name: str) -> set[Path | None]:
    """Return the folders in which an import finds a top-level module or package; None for a built-in one."""
    spec = getattr(sys.modules[name], "__spec__", None) if name in sys.modules else find_spec(name)
    if spec is None:
        return set()
    if spec.submodule_search_locations:
        return {Path(place).parent.resolve() for place in spec.submodule_search_locations}
    return {Path(spec.origin).parent.resolve() if spec.origin and spec.has_location else None}


def _is_installed(name: str) -> bool:
    sites = {Path(place).resolve() for place in (*site.getsitepackages(), site.getusersitepackages())}
    is_ours = name.partition("_")[0] == "irsctl"
    return is_ours or name in sys.stdlib_module_names or bool(_folders_of(name) & sites)
