"""The TOML parser, which the standard library has from Python 3.11 on."""

import sys

if sys.version_info >= (3, 11):
    import tomllib  # noqa: TID251
else:
    import tomli as tomllib

__all__ = ["tomllib"]
