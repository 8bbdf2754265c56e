"""The notebook widget: sliders for a machine's parameters, with plots and verdicts that follow them."""
