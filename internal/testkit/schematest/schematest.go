// Package schematest checks JSON against the schemas in docs/schema. Only tests may import it, and it imports nothing of this
// module.
package schematest

import (
	"bytes"
	"os"
	"path/filepath"
	"sync"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

// Request returns why the schema refuses a request, or nil.
func Request(data []byte) error { return validate(request, data) }

// Reply is the same for a reply. It is stricter than the schema, which allows fields and codes that a later release may add.
func Reply(data []byte) error { return validate(reply, data) }

var (
	request = sync.OnceValues(func() (*jsonschema.Schema, error) { return compile("request.json", func(any) {}) })
	reply   = sync.OnceValues(func() (*jsonschema.Schema, error) { return compile("reply.json", tighten) })
)

func validate(compiled func() (*jsonschema.Schema, error), data []byte) error {
	schema, err := compiled()
	if err != nil {
		return err
	}
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(data))
	if err != nil {
		return err
	}
	return schema.Validate(value)
}

// compile finds the file from the directory of a test's package, which is two below the module's.
func compile(name string, edit func(schema any)) (*jsonschema.Schema, error) {
	text, err := os.ReadFile(filepath.Join("..", "..", "docs", "schema", name))
	if err != nil {
		return nil, err
	}
	schema, err := jsonschema.UnmarshalJSON(bytes.NewReader(text))
	if err != nil {
		return nil, err
	}
	edit(schema)
	compiler := jsonschema.NewCompiler()
	compiler.AssertFormat()
	if err := compiler.AddResource(name, schema); err != nil {
		return nil, err
	}
	return compiler.Compile(name)
}

// tighten makes a schema refuse unknown fields, and values that are not among its examples.
func tighten(schema any) {
	object, _ := schema.(map[string]any)
	for _, member := range object {
		tighten(member)
	}
	if object["properties"] != nil {
		object["additionalProperties"] = false
	}
	if examples := object["examples"]; examples != nil {
		object["enum"] = examples
	}
}
