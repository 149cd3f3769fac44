"""Classes that a model file can ask for by name."""

import inspect
from typing import Any, ClassVar, Self

from lpd.common.errors import LpdError, first_line


class Registered:
    """Remembers its constructor's arguments, and lists each subclass that sets `name`.

    A file can choose only among classes that the program has already imported.
    """

    name: ClassVar[str]
    known: ClassVar[dict[str, Any]]
    arguments: dict[str, Any]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if Registered in cls.__bases__:
            cls.known = {}
        elif "name" in vars(cls):
            is_built_in = cls.__module__.startswith("lpd.")  # It may be imported after a user's.
            if not (is_built_in and cls.name in cls.known):
                cls.known[cls.name] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        bound = signature.bind_partial(self, *args, **kwargs)
        bound.apply_defaults()
        self.arguments = {
            key: value
            for key, value in list(bound.arguments.items())[1:]
            if signature.parameters[key].kind.name not in ("VAR_POSITIONAL", "VAR_KEYWORD")
        }
        return self

    @classmethod
    def build(
        cls, name: str, arguments: dict[str, Any], offered: dict[str, Any] | None = None
    ) -> Self:
        """Of `offered`, the constructor gets the arguments that it takes."""
        if name not in cls.known:
            raise LpdError(
                f"{name!r} is not a known {cls.__name__} ({', '.join(sorted(cls.known))}). "
                "If it is your own, import the module that defines it first: "
                "lpd reconstruct takes --import MODULE_OR_FILE."
            )
        taken = inspect.signature(cls.known[name].__init__).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in taken.values())
        wanted = {k: v for k, v in (offered or {}).items() if k in taken or takes_any}
        try:
            built: Self = cls.known[name](**arguments | wanted)
        except TypeError as error:
            raise LpdError(f"Wrong arguments for {name}: {first_line(error)}.") from error
        return built
