"""`dagnats completion`."""

import click
from click.shell_completion import get_completion_class


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(ctx: click.Context, shell: str) -> None:
    """Print the script that completes commands and flags in a shell.

    \b
    Examples:
      eval "$(dagnats completion bash)"    # in ~/.bashrc
      eval "$(dagnats completion zsh)"     # in ~/.zshrc, after compinit
      dagnats completion fish > ~/.config/fish/completions/dagnats.fish
    """
    script = get_completion_class(shell)
    assert script is not None
    click.echo(script(ctx.find_root().command, {}, "dagnats", "_DAGNATS_COMPLETE").source())
