"""Settings as people really save them."""


def trim(setting: str) -> str:
    """Without the byte-order mark and the line ending that a file may have given it."""
    return setting.removeprefix("\ufeff").strip()
