"""Every file that users bring or take."""
