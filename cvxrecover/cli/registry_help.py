"""Help that lists the registered methods or formats.

The registries take a while to import, so this help is written only when it is shown.
"""

from typing import Any

from typer.core import TyperCommand, TyperOption


def _method_help() -> str:
    from cvxrecover.methods.registry import METHODS

    methods = [f"{method.name} ({method.description})" for method in METHODS.values()]
    return (
        f"One of {', '.join(methods)}. Or the map that an earlier fit chose, such as 4-norm or "
        "'mean-square, ridge 0.2'."
    )


def _fields_output_help() -> str:
    from cvxrecover.io.export import output_suffixes

    return (
        f"A file that ends in one of {', '.join(output_suffixes())}. Without it, each row is "
        "answered by one line on standard output."
    )


# By the names of the command and of its parameter.
_HELP = {
    ("fit", "method"): _method_help,
    ("predict", "output"): _fields_output_help,
}


class CommandWithRegistryHelp(TyperCommand):
    # The types of the arguments depend on Typer's version.
    def format_help(self, ctx: Any, formatter: Any) -> None:
        for parameter in self.params:
            write_help = _HELP.get((str(self.name), str(parameter.name)))
            if write_help is not None and isinstance(parameter, TyperOption):
                parameter.help = write_help()
        super().format_help(ctx, formatter)
