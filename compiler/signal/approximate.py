from onbeat.compiler.passes.approximate import relative_errors as relative_errors  # TEMPORARY
