"""The accuracy of the default fit."""
