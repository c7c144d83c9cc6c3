"""Control variates: series of mean zero, made from gradients, that cancel an observable's noise."""
