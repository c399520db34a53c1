"""Every page, sentence and plot, made from results and from plain descriptions of a study."""
