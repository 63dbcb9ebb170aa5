"""The checks behind `pipewarden.testing`, one module for each kind of role."""
