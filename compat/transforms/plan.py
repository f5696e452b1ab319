from ...transforms.keys.fields import DateTime

Moment = DateTime
