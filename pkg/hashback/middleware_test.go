package hashback

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	. "github.com/hashback/hashback/internal/testenv"
)

func TestMiddlewareReportsTheRefusalThatItSent(t *testing.T) {
	var got Error
	v := Must(NewVerifier(VerifierConfig{Hosts: []string{"api.example"}, OnRefusal: func(_ *http.Request, e *Error) { got = *e }}))
	w := httptest.NewRecorder()
	v.Middleware(nil).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "https://api.example/", nil))
	if got.Code != CodeUnauthenticated || got.Instance == "" || !strings.Contains(w.Body.String(), got.Instance) {
		t.Errorf("reported %+v, and sent %s", got, w.Body)
	}
}
