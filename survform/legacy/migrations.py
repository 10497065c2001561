"""The migrations, and what is left of the classes that saved files hold and the package has lost."""

from survform.inference.summary import Summary
from survform.legacy.migrating import Fields, migration


@migration(Summary, has="_notes")
def notes_are_the_extra_text(fields: Fields) -> None:
    """`extra_txt` has always held them too."""
    del fields["_notes"]
