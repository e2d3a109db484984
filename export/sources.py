"""The C that a firmware needs: one header, the fixed runtime, and design.c."""

from pathlib import Path

from lossyloop.export.c_text import declaration, definition, macro
from lossyloop.export.parts import Part, Precision

RUNTIME = Path(__file__).parent / "runtime"

_HEADER = """\
/* The interface of a loop that lossyloop exported. See README.md. Export again, and do not edit. */
#ifndef LOSSYLOOP_H
#define LOSSYLOOP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The sizes and switches of this design */

{macros}

#ifdef __cplusplus
extern "C" {{
#endif

{parts}
/* The constants of this design, in design.c */

{declarations}

#ifdef __cplusplus
}}
#endif

#endif
"""

_DESIGN = """\
/* The constants of a loop that lossyloop exported. Export again, and do not edit. */
#include "lossyloop.h"

#include <math.h>

{definitions}
"""


def sources(part: Part, precision: Precision) -> dict[str, str]:
    """By their paths in the folder. The header's parts stand in the order of their names."""
    folders = ("common", "controller") if part.macros["LL_HAS_CONTROLLER"] else ("common",)
    paths = [path for folder in folders for path in (RUNTIME / folder).glob("*.[ch]")]
    fixed = dict(sorted((path.name, path.read_text()) for path in paths))
    arrays = part.arrays.items()
    header = _HEADER.format(
        macros="\n".join(macro(name, value, precision) for name, value in part.macros.items()),
        parts="\n".join(text for name, text in fixed.items() if name.endswith(".h")),
        declarations="\n".join(f"extern {declaration(name, value)};" for name, value in arrays),
    )
    definitions = "\n\n".join(definition(name, value, precision) for name, value in arrays)
    return {
        "include/lossyloop.h": header,
        "src/design.c": _DESIGN.format(definitions=definitions),
        **{f"src/{name}": text for name, text in fixed.items() if name.endswith(".c")},
    }
