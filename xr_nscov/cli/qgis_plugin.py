"""``nscov qgis-plugin``."""

import json
import os
import shutil
import sys
import sysconfig
import zipfile
from importlib import metadata, resources
from pathlib import Path

import click

from xr_nscov.atomic import atomic_path
from xr_nscov.cli.outputs import check_free, prepare_folder

# QGIS imports the plugin by this name, and knows an upgrade by it.
_FOLDER = "nscov"
_METADATA = """\
[general]
name=nscov
description=Kriging of station networks: maps, values at points and regional means, with standard errors
about=Adds the provider nscov to the Processing Toolbox. It runs the nscov command, which is installed apart from QGIS.
version={version}
author=The xr-nscov contributors
category=Analysis
tags=kriging,interpolation,geostatistics
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
supportsQt6=True
hasProcessingProvider=yes
"""


@click.command("qgis-plugin")
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), default="nscov-qgis.zip", show_default=True, help="A .zip file."
)
@click.option("--overwrite", is_flag=True, help="Replace an earlier output.")
@click.pass_context
def qgis_plugin(context: click.Context, output: Path, overwrite: bool) -> None:
    """Pack the plugin that puts these commands in QGIS's Processing Toolbox.

    In QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP. The plugin remembers where this command is.
    """
    output = output.expanduser()
    if output.suffix.lower() != ".zip" or output.is_dir():
        raise click.UsageError(f"--output must name a .zip file, not {str(output)!r}.")
    check_free(output, [], overwrite)
    prepare_folder(output.parent)
    sources = resources.files("xr_nscov.qgis_plugin").iterdir()
    files = {each.name: each.read_text(encoding="utf-8") for each in sources if each.name.endswith(".py")}
    files["metadata.txt"] = _METADATA.format(version=metadata.version("xr-nscov"))
    files["packed.json"] = json.dumps({"command": _own_path(), "choices": _choices(context)}, indent=1)
    with atomic_path(output) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in sorted(files.items()):
            archive.writestr(f"{_FOLDER}/{name}", text)
    click.echo(output)


def _own_path() -> str | None:
    """Return where this command is. QGIS starts outside any virtual environment, so its PATH seldom has it."""
    called = Path(sys.argv[0]).absolute()
    return shutil.which("nscov", path=os.pathsep.join([str(called.parent), sysconfig.get_path("scripts")]))


def _choices(context: click.Context) -> dict[str, list[str]]:
    """Return the choices of every command's flags, for the dialogs' lists."""
    group = context.find_root().command
    assert isinstance(group, click.Group)
    options = [option for command in group.commands.values() for option in command.params]
    return {each.opts[-1]: list(each.type.choices) for each in options if isinstance(each.type, click.Choice)}
