"""The binary and the multinomial probit: maxima, separation, predictions and effects."""
