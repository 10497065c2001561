"""`python -m tests.inference.saved` rewrites the record and the files of an unreleased format.

With `record` as its argument it rewrites only the record.
"""

import sys

from survform.core.saving import FORMAT
from tests.inference.saved import objects, record

RELEASED_FORMATS = (1,)

if __name__ == "__main__":
    if FORMAT in RELEASED_FORMATS:
        sys.exit(f"Format {FORMAT} is released, so its files stay. Raise FORMAT in core/saving.py.")
    record.PATH.parent.mkdir(exist_ok=True)
    record.write(objects.objects().values())
    if sys.argv[1:] != ["record"]:
        objects.write(record.PATH.with_name("objects.tar.xz"))
