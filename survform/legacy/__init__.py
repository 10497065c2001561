"""All that is known of earlier releases: their modules' names, and their objects' fields."""

from survform.legacy import migrations, modules

__all__ = ["migrations", "modules"]

modules.install()
