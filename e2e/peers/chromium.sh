debian chromium fonts-liberation
