"""Variables' names as the names of files, folders and NetCDF variables, each of which forbids something."""

import re

# On Windows these are devices, in any folder and with any extension.
_DEVICE = re.compile(r"^(CON|PRN|AUX|NUL|(COM|LPT)[0-9¹²³])(?=\.|$)", flags=re.IGNORECASE)
_NOT_IN_A_FILE_NAME = re.compile(r'[<>:"\\|?*\x00-\x1f]|[ .]$')
# NetCDF wants a letter, a digit, an underscore or any character beyond ASCII first.
_NOT_IN_NETCDF = re.compile(r"^[^\w\x80-\U0010ffff]|[\x00-\x1f\x7f]| $")


def portable_name(name: str) -> str:
    """Return a name that a file or folder may have on any system.

    >>> portable_name("con"), portable_name("AUX.1"), portable_name("rain: total"), portable_name("(ozone)")
    ('con_', 'AUX_.1', 'rain_ total', '(ozone)')
    """
    return _DEVICE.sub(r"\1_", _NOT_IN_A_FILE_NAME.sub("_", name))


def netcdf_name(name: str) -> str:
    """Return the name if NetCDF takes it, and otherwise its words, joined by underscores.

    >>> netcdf_name("(ozone)"), netcdf_name("PM2.5 (LC)"), netcdf_name("% cover")
    ('ozone', 'PM2.5 (LC)', 'cover')
    """
    return ("_".join(re.findall(r"\w+", name)) or "values") if _NOT_IN_NETCDF.search(name) else name
