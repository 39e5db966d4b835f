"""All that runs the user's modules: values, derivatives, structure and curvature."""
