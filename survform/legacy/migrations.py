"""The migrations, and what is left of the classes that saved files hold and the package has lost."""
