from onbeat.compiler.surround.signal_chain import Surround as Surround  # TEMPORARY
