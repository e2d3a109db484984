from lossyloop.controller.tracking.target import Target

Aim = Target
