package pack

// SharePins makes a *bus.Decoder give equal lists of pins the same memory, so its messages' Pins must not be changed. Package
// bus sets it. It stands here so that the nodes can use it without its being part of the public API.
var SharePins func(decoder any)
