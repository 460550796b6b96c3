# Whatever suits the guide: Levenberg-Marquardt for structured, Adam for meanfield.
name: auto
