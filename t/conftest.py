"""What every suite needs of the process that runs it."""

import signal

# A background job or nohup starts with these ignored, and its children would inherit that.
for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, signal.SIG_DFL)
