"""The routes, in a file for each subject. `operations.all_routes` is the table of them all."""
