"""The fitted Model, and the recipes that assemble one."""
