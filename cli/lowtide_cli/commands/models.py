"""`models` and `set-model`."""

import click

from lowtide.sdk.client.requests import MODES, ModeName
from lowtide.sdk.notices import tell
from lowtide_cli import options as opt
from lowtide_cli.connection import Connection

_FORECASTERS = ("tsfm", "statistical")
_MOST_NAMED_GRIDS = 3


@click.command()
@opt.with_connection
def models(connection: Connection) -> None:
    """List every model, whether it is ready, and why not."""
    with connection.open([*_FORECASTERS, "imputation"]) as client:
        table = client.models()
    width = table["id"].str.len().max()
    for model in table.to_dict("records"):
        remarks = [f"version {model['version']}" if model["ready"] else model["reason"]]
        if model["base_model"]:
            grids = model["tuned_grids"]
            named = ", ".join(grids) if len(grids) <= _MOST_NAMED_GRIDS else f"{len(grids)} grids"
            remarks.append(f"tuned from {model['base_model']} on {named} until {model['tuned_until']:%Y-%m-%d}")
        for grid, mode in zip(model["default_for"], model["default_modes"], strict=True):
            remark = "the default" if grid == "*" else f"the default for {grid}"
            if mode:
                remark += f", {mode}"
            remarks.append(remark)
        state = "ready" if model["ready"] else "not ready"
        click.echo(f"{model['id']:{width}}  {model['service']:11}  {state:9}  {'; '.join(remarks)}")


@click.command("set-model")
@click.argument("model", required=False)
@click.option("--grid", metavar="ID", help="For this grid alone.")
@click.option("--mode", type=click.Choice(list(MODES)), help="Answer as published, or from a tuned checkpoint.")
@click.option("--clear", is_flag=True, help="Remove the choice.")
@opt.with_connection
def set_model(model: str | None, grid: str | None, mode: ModeName | None, clear: bool, connection: Connection) -> None:
    """Choose the model that answers calls that name none. The choice is stored."""
    if bool(model) == clear:
        raise click.UsageError("name a model, or pass --clear")
    with connection.open(_FORECASTERS) as client:
        client.set_model(model, grid=grid, mode=mode)
    message = f"default model for {grid or 'the deployment'}: {model or 'not set'}"
    if model and mode:
        message += f", {mode}"
    tell(message)
