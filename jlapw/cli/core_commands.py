"""The commands for what the core and the nucleus show. It imports no JAX."""

from typing import Any

from jlapw.cli.group import act, commands, resume_option, save_option
from jlapw.cli.options import shared_options


@commands.command()
@shared_options
@save_option
@resume_option
def hyperfine(**options: Any) -> None:
    """Compute contact densities and hyperfine fields."""
    act("magnetism", "hyperfine", options)
