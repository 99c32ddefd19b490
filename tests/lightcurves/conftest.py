from tests.cli.tools import in_a_scratch_folder  # noqa: F401
