package api

import (
	"bytes"
	"encoding/json"
	"net/url"

	"github.com/labstack/echo/v4"

	"github.com/hashback/hashback/internal/oauth"
	"github.com/hashback/hashback/internal/problem"
	"github.com/hashback/hashback/internal/serve"
)

// Params are a request's named values.
type Params map[string]string

// ReadParams joins the query and the body.
func ReadParams(c echo.Context) (Params, error) {
	body, err := serve.ReadBody(c)
	if err != nil {
		return nil, err
	}
	return parseParams(c.Request().URL.RawQuery, body)
}

// parseParams tells a form from JSON by the body itself, since real clients
// send JSON under a form's content type. With a doubled parameter, it returns the
// first values beside its error.
func parseParams(query string, body []byte) (Params, error) {
	if query == "" && len(body) == 0 {
		return nil, nil
	}
	var members map[string]json.RawMessage
	if body = bytes.TrimSpace(body); !bytes.HasPrefix(body, []byte("{")) {
		query += "&" + string(body)
	} else if json.Unmarshal(body, &members) != nil {
		return nil, problem.Invalid("The body starts like JSON, but is not one valid JSON object.")
	}
	values, err := url.ParseQuery(query)
	if err != nil {
		return nil, problem.Invalid("The query or form is malformed. Percent-encode its values.")
	}
	for name, raw := range members {
		text := string(raw)
		if text == "null" || text[0] == '"' {
			text = ""
			_ = json.Unmarshal(raw, &text) // It is part of valid JSON.
		}
		values.Add(name, text)
	}
	p := make(Params, len(values))
	for name, all := range values {
		if p[name] = all[0]; len(all) > 1 && (name == "resource" || name == "audience") {
			err = oauth.SeveralAudiences()
		} else if len(all) > 1 {
			err = problem.Invalid("The parameter %+.40q is given twice. Send it once.", name)
		}
	}
	return p, err
}
