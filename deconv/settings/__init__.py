"""One typed schema: validation, help text and the settings reference all come from it."""
