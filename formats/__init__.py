"""Files to and from analyses, trees and traces."""
