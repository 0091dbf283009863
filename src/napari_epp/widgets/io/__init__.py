"""The reader and the writers of the plugin's manifest."""
