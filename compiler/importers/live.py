from .plain_export import describe as describe  # TEMPORARY
