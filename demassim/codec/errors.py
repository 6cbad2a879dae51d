"""What the decoder raises. It has no file name, so the caller adds that."""

from demassim.core.errors import InputError


def damaged(cause: str) -> InputError:
    return InputError(f"it is damaged or cut short: {cause}. Copy or download it again.")
