from onbeat.compiler.surround.wrap import wrap as wrap  # TEMPORARY
