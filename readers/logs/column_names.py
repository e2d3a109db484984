"""What the name of a column in a link's log says that it holds."""

import re
import unicodedata
from enum import IntEnum


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_DELIVERED = _set(
    "delivered delivery received arrived empfangen angekommen zugestellt recu recus recibido "
    "recibidos entregado ricevuto recebido ontvangen получен получено доставлен доставлено"
)
_LOST = _set(
    "lost loss losses dropped drop drops timeout timedout missed missing undelivered unreceived "
    "verloren verlust paketverlust perdu perdus perte perdido perdidos perdida perda perso "
    "потерян потеряно потери 丢包 丢失"
)
# These could be said of anything, as in gps_ok or crc_error, so they count only on their own.
_GOOD = _set("success successful succeeded ok ack acked acknowledged recv rcvd replied")
_BAD = _set("failed fail failure error err nack fehler erreur")
_FILLERS = _set(
    "packet packets pkt pkts frame msg message command cmd datagram ping reply link rx tx "
    "is was has got flag status bit"
)
_NEGATIONS = _set("not no non nicht kein")
_MEASURES = _set(
    "percent pct rate ratio count total cumulative num bytes size length time timestamp at "
    "power strength signal path db dbm ms us"
)
_SEQUENCES = _set("seq seqno seqnum seqnr sequence sequenznummer counter fcnt sn")
_DELAYS = _set("rtt delay latency roundtrip trip ping latenz laufzeit latence latencia")
_ROUND_TRIPS = _set("rtt roundtrip trip ping")
_DIRECTIONS = _set("one up down uplink downlink")
_SUMMARIES = _set("min max avg mean jitter")
_CLOCKS = _set("t time timestamp datetime date stamp ts clock elapsed zeit temps tiempo")
_SENDING = _set("sent send sending tx txd transmit transmitted pub publish departure gesendet")
_RECEIVING = _DELIVERED | _set("receive receiving recv rcvd rx rxd sub arrival reply replies")
_TALLIES = _set("count counts cnt total totals cumulative cum num number n of packets pkts frames")
_FREQUENCIES = _set("frequency freq samples occurrences weight hits anzahl")
_SHARES = _set("weights share fraction probability prob p chance percent percentage pct pmf cdf")
_HOSTS = _set(
    "host hostname target dst dest destination src source peer addr address ip node device "
    "server client sender receiver flow stream direction"
)
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\N{GREEK SMALL LETTER MU}s", "usec", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
}


class Clarity(IntEnum):
    """How clearly a name says that its column marks deliveries. The least value is clearest."""

    DELIVERED = 1
    LOST = 2
    GOOD = 3
    BAD = 4


def flag_named(name: str) -> Clarity | None:
    """None unless the name says that the column marks deliveries or losses."""
    if _legend(name) is not None:
        return Clarity.DELIVERED
    words = _words(re.split(r"[(\[]", name)[0])
    if "%" in name or _words(name) & _MEASURES:
        return None
    alone = words <= _GOOD | _BAD | _FILLERS | _NEGATIONS
    for clarity, meaning in zip(Clarity, (_DELIVERED, _LOST, _GOOD, _BAD), strict=True):
        if words & meaning and (alone or clarity <= Clarity.LOST):
            return clarity
    return None


def one_is_lost(name: str) -> bool:
    legend = _legend(name)
    if legend is not None:
        return legend
    words = _words(re.split(r"[(\[]", name)[0])
    return bool(words & (_LOST | _BAD)) != bool(words & _NEGATIONS)


def outcome(cell: str) -> bool | None:
    """Whether a word in a cell, such as "ok" or "timed out", says that the packet arrived."""
    words = _words(cell.replace("timed out", "timeout").replace("TimedOut", "timeout"))
    if not words or not words <= _DELIVERED | _GOOD | _LOST | _BAD | _FILLERS | {"not", "request"}:
        return None
    if not words & (_DELIVERED | _GOOD | _LOST | _BAD):
        return None
    return bool(words & (_LOST | _BAD)) == ("not" in words)


def is_sequence(name: str) -> bool:
    words = _words(name)
    numbered = words & {"packet", "pkt", "frame"} and words & {"id", "no", "nr", "number"}
    return bool(words & _SEQUENCES or numbered)


def is_delay(name: str) -> bool:
    words = _words(name)
    return bool(words & _DELAYS) and (words & _DELAYS != {"ping"} or unit_of(name) is not None)


def is_any_delay(name: str) -> bool:
    return is_delay(name) or is_one_way(name)


def is_one_way(name: str) -> bool:
    words = _words(name)
    if words & {"oneway", "owd"} or words >= {"one", "way"}:
        return True
    return is_delay(name) and bool(words & _DIRECTIONS) and not says_round_trip(name)


def says_round_trip(name: str) -> bool:
    words = _words(name)
    return bool(words & _ROUND_TRIPS) and not words & {"half"}


def is_summary(name: str) -> bool:
    """Such as a mean of many packets' delays."""
    return bool(_words(name) & _SUMMARIES)


def is_clock(name: str) -> bool:
    return bool(_words(name) & _CLOCKS) and not is_any_delay(name)


def orders_packets(name: str) -> bool:
    return is_sequence(name) or is_clock(name)


def is_host(name: str) -> bool:
    words = _words(name) - {"id", "name", "remote"}
    return bool(words) and words <= _HOSTS


def is_frequency(name: str) -> bool:
    """Such as the counts of a histogram."""
    words = _words(name) - {"bin", "bucket"}
    return bool(words) and words <= _TALLIES | _FREQUENCIES


def is_weight(name: str) -> bool:
    """Such as the counts of a histogram, or their shares."""
    words = _words(name) - {"bin", "bucket", "relative"}
    return bool(words) and words <= _TALLIES | _FREQUENCIES | _SHARES


def is_cumulative(name: str) -> bool:
    return bool(_words(name) & {"cum", "cumulative", "cdf"})


def packets_counted(name: str) -> str | None:
    """Those that the column would count, if it held counts: "sent", "received" or "lost"."""
    words = _words(name)
    if "%" in name or words & (_MEASURES | _CLOCKS | set(_UNITS)) - _TALLIES or is_delay(name):
        return None
    if words & _LOST:
        return "lost"
    if not words or not words <= _SENDING | _RECEIVING | _GOOD | _TALLIES | _FILLERS | {"counter"}:
        return None
    if words & _SENDING or (words <= _TALLIES and words & {"total", "packets"}):
        return "sent"
    return "received" if words & (_RECEIVING | _GOOD) else None


def event_stamped(name: str) -> str | None:
    """What the column would time, if it held time stamps: "sent" or "received"."""
    words = _words(name) - _CLOCKS - set(_UNITS) - {"at", "utc", "unix", "epoch", "packet", "pkt"}
    if words and words <= _SENDING:
        return "sent"
    return "received" if words and words <= _RECEIVING else None


def unit_of(name: str) -> float | None:
    """In seconds. None if the name gives no unit, or two that differ."""
    units = {_UNITS[word] for word in _words(name) if word in _UNITS}
    return units.pop() if len(units) == 1 else None


def _legend(name: str) -> bool | None:
    """Whether 1 is a loss, where the name explains itself as in "status (1 = lost)"."""
    for digit, word in re.findall(r"\b([01]) ?(?:=|:|if|for|means) ?([^\d,;)\]]+)", name):
        arrived = outcome(word)
        if arrived is not None:
            return arrived if digit == "0" else not arrived
    return None


def _words(name: str) -> set[str]:
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()
    letters = unicodedata.normalize("NFKD", spaced)
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return set(re.findall(r"[^\W\d_]+", plain))
