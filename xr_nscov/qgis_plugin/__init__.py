"""The QGIS Processing plugin, which ``nscov qgis-plugin`` packs.

It runs in QGIS's own Python, which may be as old as 3.8. So it imports only QGIS and the standard library, and leaves
all the work to the ``nscov`` command. Enums are spelt in full, as Qt 6 demands.
"""


def classFactory(iface: object) -> object:
    """Return the plugin. QGIS calls this by name."""
    from .provider import Plugin  # Only QGIS can import it.

    return Plugin()
