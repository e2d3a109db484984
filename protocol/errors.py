"""Why a node cannot start, or go on."""


class AddressError(Exception):
    """An address is malformed, or cannot be used."""


class BadKey(Exception):
    """A key is missing or unreadable."""


class PeerLost(Exception):
    """A peer never came, or went away."""


class Refused(Exception):
    """A peer belongs to another version, scenario or run."""
