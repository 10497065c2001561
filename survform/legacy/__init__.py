"""All that is known of earlier releases: their modules' names, and their objects' fields."""

from survform.legacy import migrations, modules, predicted_curves

__all__ = ["migrations", "modules", "predicted_curves"]

modules.install()
