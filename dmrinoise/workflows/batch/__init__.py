"""Running a method over a study. ``study.py`` has the recipe."""
