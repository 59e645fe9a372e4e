"""How a study tells its caller what is happening."""


class Cancelled(Exception):
    """Raised by a watcher to stop its study. What is stored stays, and the study can be resumed."""


class Watcher:
    """Ignores everything. Its methods are called from the thread that runs the study."""

    def runs(self, done: int, total: int) -> None:
        """Called as batches finish, and about twice a second while waiting."""

    def say(self, message: str) -> None:
        """A change of stage, or something that the user may want to know now."""
