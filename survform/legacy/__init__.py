"""All that is known of earlier releases: their modules' names, and their objects' fields."""

from survform.legacy import migrations, modules, predicted_curves, renames

__all__ = ["migrations", "modules", "predicted_curves", "renames"]

modules.install()
